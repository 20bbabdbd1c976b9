FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
# The caches keep the crates and RocksDB from one build to the next.
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/cache \
    DOLMEN_CACHE=/cache/dolmen CARGO_TARGET_DIR=/cache/target make build

FROM debian:bookworm-slim
# curl is for health checks.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl libssl3 libstdc++6 zlib1g \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 dolmen \
    && useradd --uid 10001 --gid dolmen --home-dir /var/lib/dolmen --shell /usr/sbin/nologin dolmen \
    && install -d -o dolmen -g dolmen -m 0700 /var/lib/dolmen /etc/dolmen
COPY --from=build /src/target/release/dolmen /usr/local/bin/dolmen
COPY LICENSE /usr/share/doc/dolmen/LICENSE
USER 10001:10001
# At this address a node refuses to start without a key and a password, unless it is told to be insecure.
ENV DOLMEN_DATA_DIR=/var/lib/dolmen DOLMEN_LISTEN=0.0.0.0:8888
VOLUME /var/lib/dolmen
EXPOSE 8888 8889
ENTRYPOINT ["dolmen"]
CMD ["serve"]
