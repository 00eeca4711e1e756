//! Takes the server's heartbeat, and marks the journal as far as the catalog is known to be the lake's.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Live;
use crate::model::change::widen_xid;
use crate::model::{Error, ErrorKind, Result};
use crate::monitor::Activity;
use crate::postgres::{self, Connection, FeedSettings, Heartbeat, Watermark};

/// Another run takes a follower for dead that has asked nothing for four of these.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// The least time between marks, and the least multiple of what a look at the catalog has cost the server.
const WITH_READERS: (Duration, u32) = (Duration::from_millis(15), 8);
const WITHOUT_READERS: (Duration, u32) = (Duration::from_millis(100), 50);
/// A smart shutdown waits for our sessions, and shows only in that new ones are refused.
const KNOCK_EVERY: Duration = Duration::from_secs(10);

struct Watch<'a> {
    live: &'a Live,
    connection: Connection,
    /// Moments that the journal has yet to pass.
    ahead: VecDeque<Watermark>,
    standby: bool,
    /// When the catalog was last looked at, and about how long that takes.
    looked: Instant,
    cost: Duration,
}

pub(super) fn run(live: &Live, settings: &FeedSettings, interval: Duration) -> Result<()> {
    let (slot, mut connection) =
        (&settings.subscription.slot, postgres::session(&settings.endpoint, &live.ending)?);
    Heartbeat::prepare(&mut connection, slot)?;
    let (standby, now) = (postgres::is_standby(&mut connection)?, Instant::now());
    let mut watch =
        Watch { live, connection, ahead: VecDeque::new(), standby, looked: now, cost: Duration::ZERO };
    let (mut last_heartbeat, mut weighed, mut knocked) = (now, None::<Instant>, now);
    loop {
        if weighed.is_none_or(|weighed| weighed.elapsed() >= HEARTBEAT) {
            weighed = Some(Instant::now());
            let load = slot.load(&mut watch.connection)?;
            let (end, full) =
                Some(live.state.lock()).map(|state| (state.end, state.full)).unwrap_or_default();
            live.monitor.note(|vitals| {
                (vitals.slot, vitals.journal_position, vitals.journal_bytes) =
                    (Some(load), Some(end), live.journal.bytes());
                vitals.journal_full = full;
                if matches!(vitals.activity, Activity::Following | Activity::CatchingUp) {
                    vitals.activity =
                        if live.orders.is_in_bulk() { Activity::CatchingUp } else { Activity::Following };
                }
            });
        }
        if knocked.elapsed() >= KNOCK_EVERY {
            if settings.endpoint.is_shutting_down(&live.ending.within(2 * HEARTBEAT)) {
                return Err(Error::new(
                    ErrorKind::Connection,
                    format!("{} is shutting down", settings.endpoint),
                ));
            }
            knocked = Instant::now();
        }
        let with_catalog = watch.wait(last_heartbeat, interval)?;
        last_heartbeat = Instant::now();
        watch.heartbeat(with_catalog)?;
    }
}

impl Watch<'_> {
    /// Says whether the catalog is to be looked at.
    fn wait(&self, last_heartbeat: Instant, interval: Duration) -> Result<bool> {
        let live = self.live;
        let (least, factor) =
            if live.journal.folder.held().is_some() { WITH_READERS } else { WITHOUT_READERS };
        let rest = self.cost * factor;
        let mut state = live.state.lock();
        loop {
            live.ending.check()?;
            let has_news = state.unseen.front().is_some_and(|(before, _)| *before < live.showable(&state));
            let pause = if has_news {
                least.max(rest).min(HEARTBEAT)
            } else {
                interval.clamp(HEARTBEAT / 4, HEARTBEAT)
            };
            if state.poked || last_heartbeat.elapsed() >= pause {
                return Ok(state.calm.is_some()
                    && !state.stirred
                    && (state.poked || self.looked.elapsed() >= rest));
            }
            live.for_watch.wait_until(&mut state, last_heartbeat + pause);
        }
    }

    fn heartbeat(&mut self, with_catalog: bool) -> Result<()> {
        let live = self.live;
        // The position comes first, so that the catalog which is then read is no older.
        let (end, poked) =
            Some(live.state.lock()).map(|state| (live.showable(&state), state.poked)).unwrap_or_default();
        let started = Instant::now();
        let heartbeat = Heartbeat::take(&mut self.connection, with_catalog)?;
        if with_catalog {
            // One slow answer is more often a busy machine than a large catalog.
            let took = started.elapsed();
            (self.looked, self.cost) = (started, took.min(self.cost + (took.saturating_sub(self.cost)) / 32));
        }
        if heartbeat.standby != self.standby {
            return Err(Error::new(ErrorKind::Connection, "the server has been promoted"));
        }
        live.orders.allow_reports(!heartbeat.would_wait_for_us);
        self.ahead.push_back(heartbeat.now);

        let state = &mut *live.state.lock();
        if state.policy.is_some() {
            live.orders.read_to(heartbeat.flushed);
        }
        // A commit can be streamed a moment before other sessions see it, and what it did to the catalog.
        let is_seen = |&mut (before, xid): &mut (_, u32)| {
            before < end && !heartbeat.unseen.contains(widen_xid(xid, heartbeat.unseen.from))
        };
        while state.unseen.pop_front_if(is_seen).is_some() {}
        state.passed.lsn =
            state.unseen.front().map_or(end, |(before, _)| end.min(*before)).max(state.passed.lsn);
        while let Some(moment) = self.ahead.pop_front_if(|moment| moment.lsn <= state.passed.lsn) {
            state.passed.time = state.passed.time.max(moment.time);
        }
        state.xid = heartbeat.unseen.from;
        match (&state.calm, heartbeat.catalog) {
            (&Some((ref calm, version)), Some(catalog)) if *calm == catalog => {
                let passed = state.passed;
                live.mark(state, passed, version)?;
            }
            (Some(_), Some(_)) => state.stirred = true,
            _ => {}
        }
        state.poked &= !poked || (!with_catalog && state.calm.is_some() && !state.stirred);
        live.for_engine.notify_all();
        Ok(())
    }
}
