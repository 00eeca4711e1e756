//! What following costs the server, and the requests that reach a running follower.
