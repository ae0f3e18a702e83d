# From the top of the repository: docker build -f docker/Dockerfile -t pde-m3c .
ARG BASE=debian:trixie-slim
FROM ${BASE}

# The compiler stays, since forms are compiled when they are first used.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev make python3 python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home m3c \
    && install -d -o m3c /data

COPY . /opt/pde-m3c
# Behind a proxy that signs with its own authority: --secret id=ca_bundle,src=FILE
RUN --mount=type=secret,id=ca_bundle \
    if [ -s /run/secrets/ca_bundle ]; then export PIP_CERT=/run/secrets/ca_bundle; fi \
    && PIP_NO_CACHE_DIR=1 make -C /opt/pde-m3c setup

# The caches are in /tmp so that any --user can write them.
ENV PATH=/opt/pde-m3c/.venv/bin:/usr/local/bin:/usr/bin:/bin \
    XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/cache/matplotlib \
    PYTEST_ADDOPTS="-p no:cacheprovider"
USER m3c
# Mount a problem folder here.
WORKDIR /data
CMD ["mpirun", "-n", "2", "pde-m3c", "demo", "advection-diffusion"]
