# From the root of a clone:
#   docker build -f docker/Dockerfile --build-arg CUDA=13 -t gpu-dbscanpp .
#   docker run --rm --gpus all gpu-dbscanpp doctor
# CUDA comes from wheels and the driver from the host, so the base needs no toolkit.

FROM python:3.11-slim AS build
ARG CUDA=13
ARG FAISS=gpu
WORKDIR /source
COPY pyproject.toml README.md LICENSE docker/install.sh ./
COPY cpu_fallback cpu_fallback
COPY gpu_dbscanpp gpu_dbscanpp
RUN sh install.sh /opt/venv "$CUDA" "$FAISS"

FROM python:3.11-slim
COPY --from=build /opt/venv /opt/venv
# Open to all, so that the image also runs under the caller's own --user.
RUN useradd --uid 1000 --create-home dbscan && install -d -m 1777 /cache /data
ENV PATH=/opt/venv/bin:$PATH \
    CUPY_CACHE_DIR=/cache/cupy \
    NUMBA_CACHE_DIR=/cache/numba \
    MPLCONFIGDIR=/cache/matplotlib \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
WORKDIR /data
ENTRYPOINT ["gpu-dbscanpp"]
CMD ["--help"]
