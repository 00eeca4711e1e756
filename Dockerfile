FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /usr/local

FROM debian:bookworm-slim
# Object stores and sslrootcert=system read the first; a new volume on /lake takes the owner of the folder.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --create-home pg_arrow \
    && install --directory --owner pg_arrow /lake
COPY --from=build /usr/local/bin/pg_arrow /usr/local/bin/
USER pg_arrow
ENTRYPOINT ["pg_arrow"]
CMD ["--help"]
