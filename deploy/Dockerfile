# deploy/container.sh builds and starts it. To build it for a fleet, from the top of the checkout:
#   docker buildx build --platform linux/amd64,linux/arm64 --file deploy/Dockerfile --tag oldwire .
FROM python:3.11-slim-bookworm AS build
COPY . /source
# With any value, the image also has the demo's embedded broker.
ARG OLDWIRE_DEMO
RUN /source/deploy/install.sh /opt/oldwire

FROM python:3.11-slim-bookworm
LABEL org.opencontainers.image.title="oldwire" org.opencontainers.image.licenses="Apache-2.0"
RUN useradd --uid 10001 --gid dialout --no-create-home --shell /usr/sbin/nologin oldwire \
    && install --directory --owner oldwire --group dialout --mode 0770 /var/lib/oldwire
COPY --from=build /opt/oldwire /opt/oldwire
# Nothing is written outside the volume and /tmp, so the root can be read-only.
ENV PATH=/opt/oldwire/bin:$PATH PYTHONDONTWRITEBYTECODE=1 OLDWIRE_HEARTBEAT=/tmp/heartbeat \
    OLDWIRE_DATA_DIR=/var/lib/oldwire
# Group 20 is dialout on Debian and Ubuntu. On another host, add the group that owns the serial device.
USER 10001:20
VOLUME /var/lib/oldwire
HEALTHCHECK --interval=30s --start-period=60s \
    CMD ["sh", "-c", "test -n \"$(find \"$OLDWIRE_HEARTBEAT\" -mmin -1)\""]
STOPSIGNAL SIGTERM
ENTRYPOINT ["oldwire"]
CMD ["run", "/etc/oldwire/site.yaml"]
