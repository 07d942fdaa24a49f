# From the repository's root: docker build -f cluster/Dockerfile -t distindex:0.1.0 .
# A notebook that uses Ray Client must have the same versions of Python and Ray.
ARG PYTHON=3.11
FROM python:${PYTHON}-slim

# KubeRay's probes call wget. The cluster launcher needs the others, and boto3.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget openssh-client procps rsync \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 --shell /bin/bash ray

COPY pyproject.toml constraints.txt README.md LICENSE /tmp/source/
COPY distindex /tmp/source/distindex
RUN pip install --no-cache-dir --constraint /tmp/source/constraints.txt "/tmp/source[cluster]" boto3 \
    && rm -rf /tmp/source

COPY jobs /opt/distindex/jobs
COPY cluster/cpu_levels.py cluster/warm_up.py /opt/distindex/cluster/
WORKDIR /opt/distindex
RUN cp cluster/cpu_levels.py "$(python -c 'import site; print(site.getsitepackages()[0])')/sitecustomize.py"

# Numba reads a cache only from a folder that it can also write, so the user who runs the kernels compiles them.
USER 1000:1000
ENV NUMBA_CACHE_DIR=/home/ray/kernels \
    DISTINDEX_CACHE_DIR=/home/ray/cache \
    RAY_USAGE_STATS_ENABLED=0
RUN python -m cluster.warm_up && rm -rf /tmp/ray

CMD ["distindex", "--help"]
