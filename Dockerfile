FROM rust:1.95-bookworm AS build
RUN apt-get update \
    && apt-get install -y --no-install-recommends libclang-dev librocksdb-dev \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY . .
RUN ROCKSDB_LIB_DIR="/usr/lib/$(gcc -print-multiarch)" cargo build --release --locked --features s3

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl librocksdb7.8 tzdata \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 8125 --user-group --home-dir /var/lib/sketchd sketchd \
    && install -d -o sketchd -g sketchd /var/lib/sketchd
COPY --from=build /source/target/release/sketchd /usr/local/bin/
USER 8125
# A container's loopback cannot be published, so these listen on all of its interfaces.
ENV SKETCHD_DATA_DIR=/var/lib/sketchd SKETCHD_UDP=0.0.0.0:8125 SKETCHD_HTTP=0.0.0.0:8127
VOLUME /var/lib/sketchd
EXPOSE 8125/udp 8127
HEALTHCHECK --interval=15s --timeout=5s --start-period=30s \
    CMD curl -fsS http://127.0.0.1:8127/healthz || curl -fsSk https://127.0.0.1:8127/healthz
ENTRYPOINT ["sketchd"]
CMD ["serve"]
