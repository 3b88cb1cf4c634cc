# Sourced by build.sh and smoke.sh. Sets `image`, and `engine` to the first tool that works here.
# A Docker client is often installed where no daemon runs, so each tool is asked, not only found.
image=${IMAGE:-gpu-dbscanpp}
for engine in docker podman buildah none; do
    if [ "$engine" = none ]; then
        echo "None of docker, podman and buildah works here: see what \`docker info\` says." >&2
        exit 1
    fi
    if "$engine" info >/dev/null 2>&1; then break; fi
done
# Buildah is the choice where containers cannot be started, and a chroot needs none.
if [ "$engine" = buildah ]; then export BUILDAH_ISOLATION="${BUILDAH_ISOLATION:-chroot}"; fi
