#!/bin/busybox sh
# A guest's first process: it makes the host's files its root, and hands over to tests.sh.
set -e
/bin/busybox --install -s /bin
. /guest/settings.sh

for module in /modules/*; do
    insmod "$module"
done
mkdir /host /new
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount --bind /host /new
mount -t proc proc /new/proc
mount -t sysfs sysfs /new/sys
mount -t devtmpfs devtmpfs /new/dev
mount -t tmpfs tmpfs /new/run
mount -t tmpfs tmpfs /new/tmp

# Those mounts hide a checkout that lies under one of them.
for folder in "$checkout" "$target"; do
    if [ ! -d "/new$folder" ]; then
        mkdir -p "/new$folder"
        mount --bind "/host$folder" "/new$folder"
    fi
done

cp -r /guest /new/run/guest
exec switch_root /new /bin/sh /run/guest/tests.sh
