# BASE may be any Debian image with Python 3.11 or later, its C headers and pip.
ARG BASE=python:3.13-slim

FROM ${BASE} AS build
COPY . /src
# With a `wheels` folder in the checkout, the build needs no network and no compiler.
RUN set -eu; \
    python3 -m venv --without-pip /opt/mwnc; \
    if [ -d /src/wheels ]; then \
        set -- --no-index --find-links /src/wheels mwnc-net; \
    else \
        apt-get update; \
        apt-get install -y --no-install-recommends gcc libc6-dev; \
        set -- /src; \
    fi; \
    python3 -m pip --python /opt/mwnc/bin/python install --no-cache-dir --quiet "$@"; \
    install -m 644 /src/packaging/docker/demo.py /opt/mwnc/demo.py

FROM ${BASE}
COPY --from=build /opt/mwnc /opt/mwnc
RUN install -d -m 1777 /data /run/demo
ENV PATH=/opt/mwnc/bin:/usr/local/bin:/usr/bin:/bin
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["mwnc"]
CMD ["--help"]
