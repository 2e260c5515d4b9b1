# From the root of the repository: docker build -f deploy/Dockerfile -t scopegate:0.1.0 .
# deploy/release/build runs the first stage's scripts by itself, and gives their result in that stage's place.
ARG FILES=compiled

FROM rust:1.95-bookworm AS compiled
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    binary=$(deploy/release/compile) && deploy/release/image-root "$binary" /image/root && \
    strip /image/root/usr/bin/scopegate && install -D -m 644 LICENSE /image/root/usr/share/doc/scopegate/LICENSE && \
    install -d -m 700 /image/state/scopegate

FROM scratch AS given
COPY image /image

FROM ${FILES} AS files

FROM scratch
LABEL org.opencontainers.image.title="scopegate" org.opencontainers.image.licenses="Apache-2.0"
COPY --from=files --chown=0:0 /image/root /
# A new volume at /var/lib/scopegate takes this folder's owner.
COPY --from=files --chown=65532:65532 /image/state /var/lib
ENV PATH=/usr/bin SCOPEGATE_CONFIG=/etc/scopegate/scopegate.toml
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
WORKDIR /var/lib/scopegate
EXPOSE 8080 9090
ENTRYPOINT ["scopegate"]
CMD ["serve"]
