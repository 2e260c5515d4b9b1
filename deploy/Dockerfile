# From the root of the repository: docker build -f deploy/Dockerfile -t scopegate:0.1.0 .

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --bin scopegate && cp target/release/scopegate /scopegate

FROM debian:bookworm-slim
LABEL org.opencontainers.image.title="scopegate" org.opencontainers.image.licenses="Apache-2.0"
# A new volume at /var/lib/scopegate takes this folder's owner.
RUN install -d -o 65532 -g 65532 -m 700 /var/lib/scopegate
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /scopegate /usr/local/bin/scopegate
COPY LICENSE /usr/share/doc/scopegate/LICENSE
ENV SCOPEGATE_CONFIG=/etc/scopegate/scopegate.toml
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
WORKDIR /var/lib/scopegate
EXPOSE 8080 9090
ENTRYPOINT ["scopegate"]
CMD ["serve"]
