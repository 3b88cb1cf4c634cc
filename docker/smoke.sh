#!/bin/sh
# Tests the image IMAGE that build.sh made. It needs no GPU. The checks are in smoke.py.
set -eu
cd "$(dirname "$0")/.."
. docker/engine.sh

cache=$(mktemp -d)
chmod 1777 "$cache"

# run USER PROGRAM ARGUMENT...: in the image, with the one /cache volume.
if [ "$engine" = buildah ]; then
    container=$(buildah from --pull-never "$image")
    entry=$(buildah inspect --type image --format '{{.OCIv1.Config.Entrypoint}}' "$image")
    run() {
        user=$1 && shift
        buildah run --user "$user" -v "$cache:/cache" "$container" -- "$@"
    }
else
    entry=$("$engine" image inspect --format '{{.Config.Entrypoint}}' "$image")
    run() {
        user=$1 program=$2 && shift 2
        "$engine" run --rm --network none --user "$user" -v "$cache:/cache:z" \
            --entrypoint "$program" "$image" "$@"
    }
fi

clean_up() {
    run 0 find /cache -mindepth 1 -delete  # the files belong to users of the image
    rmdir "$cache"
    [ "$engine" != buildah ] || buildah rm "$container" >/dev/null
}
trap clean_up EXIT
trap "exit 130" INT TERM

check() {
    echo "== $2, as user $1"
    run "$1" python -c "$(cat docker/smoke.py)" "$2"
}

[ "$entry" = "[gpu-dbscanpp]" ] || { echo "The entry point is $entry." >&2; exit 1; }
# User 1000 is the image's own. User 4321 has no name and no home, as under --user "$(id -u)".
check 1000 doctor
check 1000 cluster
check 1000 cupy_cache
check 4321 cluster
check 4321 cupy_cache
check 4321 dask
echo "The image passed."
