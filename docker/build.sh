#!/bin/sh
# Builds the image under the name IMAGE. BASE, CUDA and FAISS, where set, override the defaults of
# the Dockerfile. Arguments are passed on to the build command.
set -eu
cd "$(dirname "$0")/.."
. docker/engine.sh

# Only Docker finds an ignore file beside the Dockerfile by itself.
[ "$engine" = docker ] || set -- --ignorefile docker/Dockerfile.dockerignore "$@"
"$engine" build -f docker/Dockerfile -t "$image" \
    ${BASE:+--build-arg "BASE=$BASE"} \
    ${CUDA:+--build-arg "CUDA=$CUDA"} \
    ${FAISS:+--build-arg "FAISS=$FAISS"} \
    "$@" .
"$engine" images "$image"
