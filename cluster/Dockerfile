# From the repository's root: docker build -f cluster/Dockerfile -t distindex:0.2.0 .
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

# The kernels are stored beside the installed source, where any user can read them, on a read-only disk too.
ENV RAY_USAGE_STATS_ENABLED=0
RUN python -m cluster.warm_up

USER 1000:1000
ENV DISTINDEX_CACHE_DIR=/home/ray/cache

CMD ["distindex", "--help"]
