# Build from the top of the source tree: docker build --file deploy/Dockerfile --tag rackmsr .
# With wheels in deploy/wheels (`make base-image`) it needs no network; without, it compiles the source.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS dependencies
# Not by pip, whose compiled modules go by their sources' times, and a copy between stages may round those.
# As with pip, a file that does not compile is left as it is.
ENV COMPILE="python3 -m compileall -q -j 0 -x /tests/ --invalidation-mode unchecked-hash"
# COPY needs one file that exists, and there may be no wheel.
COPY deploy/Dockerfile deploy/wheels/*.whl /wheels/
RUN python3 -m venv --without-pip /opt/rackmsr \
    && if ls /wheels/*.whl >/dev/null 2>&1; then \
        python3 -m pip --python /opt/rackmsr/bin/python install --quiet --no-cache-dir --no-index --no-deps \
            --no-compile /wheels/*.whl; \
    fi \
    && { $COMPILE /opt/rackmsr/lib || true; }

# A layer of its own, so that a change to the code rebuilds only a few megabytes.
FROM dependencies AS project
COPY . /source
RUN if ls /source/deploy/wheels/project/*.whl >/dev/null 2>&1; then \
        set -- --no-index /source/deploy/wheels/project/*.whl; \
    else \
        set -- /source; \
        command -v cc || { apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev; }; \
    fi \
    && python3 -m pip --python /opt/rackmsr/bin/python install --quiet --no-cache-dir \
        --no-compile --no-warn-script-location --prefix /opt/project "$@" \
    && { $COMPILE /opt/project/lib || true; }

FROM ${BASE_IMAGE}
# tc is for --rack-bandwidth. A new volume takes the owner of its mount point, so those are made here.
RUN { command -v tc || { apt-get update && apt-get install --yes --no-install-recommends iproute2; }; } \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /nonexistent rackmsr \
    && install --directory --owner rackmsr --group rackmsr --mode 700 \
        /etc/rackmsr /run/rackmsr /var/lib/rackmsr/catalog $(seq --format /var/lib/rackmsr/disk%g 0 31)
# The official image deletes its compiled modules, and the user cannot write them.
RUN python3 -m compileall -q -j 0 -x '/(site-packages|tests?|idle_test)/' \
    "$(python3 -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')"
ENV PATH=/opt/rackmsr/bin:$PATH RACKMSR_DIR=/etc/rackmsr RUNTIME_DIRECTORY=/run/rackmsr
USER 10001:10001
HEALTHCHECK --interval=5s --timeout=10s --start-period=60s CMD ["python", "-m", "rackmsr_deploy.hosts.listening"]
ENTRYPOINT ["rackmsr"]
COPY --from=dependencies /opt/rackmsr /opt/rackmsr
COPY --from=project /opt/project /opt/rackmsr
