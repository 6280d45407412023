# From the top of the repository: docker build -f deploy/Dockerfile -t mcdata:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo build --locked --release \
    && install -D target/release/mcdata /image/usr/local/bin/mcdata \
    && install -D -m 644 /etc/ssl/certs/ca-certificates.crt /image/etc/ssl/certs/ca-certificates.crt \
    && install -d -o 65532 -g 65532 /image/var/lib/mcdata/private /image/var/lib/mcdata/public

FROM debian:bookworm-slim
COPY --from=build /image /
USER 65532:65532
EXPOSE 5060/tcp 5060/udp 50051/tcp 2855/tcp 20000-20003/udp
ENTRYPOINT ["mcdata"]
CMD ["--help"]
