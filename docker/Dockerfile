# Build it with `make image`; docs/cuda.md says how to run it.
# CUDA comes from wheels and the driver from the host. So the base needs no CUDA toolkit, only
# glibc, `useradd`, and Python 3.11 or later with venv, under the name `python`.

ARG BASE=python:3.11-slim
FROM $BASE
ARG CUDA=13
ARG FAISS=gpu

WORKDIR /source
COPY pyproject.toml README.md LICENSE docker/install.sh docker/user_cache.py ./
COPY cpu_fallback cpu_fallback
COPY gpu_dbscanpp gpu_dbscanpp
# /cache and /data are open to all, so that the image also runs under the caller's own --user.
RUN sh install.sh /opt/venv "$CUDA" "$FAISS" \
    && useradd --uid 1000 --create-home dbscan \
    && install -d -m 1777 /cache /data

ENV PATH=/opt/venv/bin:$PATH \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
WORKDIR /data
ENTRYPOINT ["gpu-dbscanpp"]
CMD ["--help"]
