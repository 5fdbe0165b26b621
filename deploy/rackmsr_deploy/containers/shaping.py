"""The shell script that limits a container's link in both directions."""

# A bucket smaller than one offloaded TCP segment would make the kernel cut every one into packets.
_LEAST_BURST_BYTES = 128 << 10
_BURST_SECONDS = 0.002
# Deep enough for every helper's burst. What a shallow queue drops has been counted at the interface
# already, and is counted again when it is resent.
_QUEUE_MILLISECONDS = 500


def script(bits_per_second: int) -> str:
    """tc shapes only what leaves a device, so what arrives is first sent out through ifb0.

    Loopback, and so all that a rack's nodes and relayer say to each other, is left alone.
    """
    burst = max(_LEAST_BURST_BYTES, int(bits_per_second / 8 * _BURST_SECONDS))
    bucket = f"root tbf rate {bits_per_second}bit burst {burst} latency {_QUEUE_MILLISECONDS}ms"
    return f"""
        set -e
        test -e /sys/class/net/ifb0 || ip link add ifb0 type ifb
        ip link set ifb0 up
        tc qdisc replace dev ifb0 {bucket}
        for path in /sys/class/net/eth*; do
            device=${{path##*/}}
            tc qdisc replace dev $device {bucket}
            tc qdisc del dev $device ingress 2>/dev/null || true
            tc qdisc add dev $device ingress
            tc filter add dev $device ingress protocol all u32 match u32 0 0 \\
                action mirred egress redirect dev ifb0
        done
    """
