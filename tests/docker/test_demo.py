"""`demo --docker`."""

import re

from tests.harness import rackmsr


def test_the_demo_shows_the_kernels_count_beside_the_ledgers():
    printed = rackmsr("demo", "--docker", "--racks=4", "--nodes-per-rack=2", "--k=4").stdout
    rows = re.findall(r"([-+][\d.]+)% .*, ([\d.]+)%", printed)
    assert len(rows) == 3, printed
    assert all(abs(float(difference)) < 5 and float(share) < 1 for difference, share in rows), printed
