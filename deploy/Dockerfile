# From the repository's root:  docker build -f deploy/Dockerfile -t cdlora .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY ns_plugin ns_plugin
COPY node_sdk node_sdk
RUN python -m venv /opt/cdlora && /opt/cdlora/bin/pip install --no-cache-dir .

FROM python:3.11-slim-bookworm
COPY --from=build /opt/cdlora /opt/cdlora
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /var/lib/cdlora --shell /usr/sbin/nologin cdlora \
    && install -d -o cdlora -g cdlora -m 700 /var/lib/cdlora
ENV PATH=/opt/cdlora/bin:$PATH \
    CDLORA_DATA_DIR=/var/lib/cdlora \
    CDLORA_LISTEN=0.0.0.0:9877
USER 10001:10001
WORKDIR /var/lib/cdlora
VOLUME /var/lib/cdlora
EXPOSE 9877
HEALTHCHECK --start-period=60s CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9877); c.request('GET', '/healthz'); assert c.getresponse().status == 200"]
ENTRYPOINT ["cdlora"]
CMD ["run"]
