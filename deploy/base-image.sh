#!/usr/bin/env bash
# Builds the image `rackmsr-base` from Debian's packages, for machines that can pull no image.
# It is kept if it is there already. DEBIAN_MIRROR and DEBIAN_SUITE override mmdebstrap's mirror and bookworm.
set -euo pipefail

image=rackmsr-base

if ! docker version >/dev/null 2>&1; then
    echo "no Docker engine answers. Start one, or set DOCKER_HOST" >&2
    exit 1
fi
if docker image inspect "$image" >/dev/null 2>&1; then
    echo "$image is there already; \`docker image rm $image\` makes this build it again"
    exit 0
fi
if ! command -v mmdebstrap >/dev/null; then
    echo "this needs mmdebstrap: apt-get install mmdebstrap" >&2
    exit 1
fi

# Through a file, because `docker import` would make an image of whatever part a failed build had sent.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mmdebstrap --variant=apt --include=python3,python3-pip,iproute2,passwd \
    --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-include=/usr/share/doc/*/copyright' \
    --dpkgopt='path-exclude=/usr/share/man/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
    "${DEBIAN_SUITE:-bookworm}" - ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"} >"$scratch/root.tar"
docker import --change 'ENV LANG=C.UTF-8' \
    --change 'ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin' \
    "$scratch/root.tar" "$image"
