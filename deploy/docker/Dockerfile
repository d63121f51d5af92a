# From the top of the repository: docker build -f deploy/docker/Dockerfile -t roomkey .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock build.rs ./
COPY benches benches
COPY deploy/debian deploy/debian
COPY lua lua
COPY src src
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 10017 --no-create-home roomkey \
    && install -d -o roomkey /data /shim
COPY --from=build /src/target/release/roomkey /usr/local/bin/roomkey
# By number, since Kubernetes cannot tell from a name that it is not root.
USER 10017
# Docker fills a new volume from here when it creates the container, and so before Compose starts Prosody.
RUN roomkey shim /shim
WORKDIR /data
ENV ROOMKEY_LISTEN=0.0.0.0:8017 ROOMKEY_STATE_DIR=/data/state ROOMKEY_KEYS_DIR=/data/keys
VOLUME /data
EXPOSE 8017
HEALTHCHECK --interval=5s CMD ["curl", "-fsS", "http://127.0.0.1:8017/healthz"]
ENTRYPOINT ["roomkey"]
CMD ["serve"]
