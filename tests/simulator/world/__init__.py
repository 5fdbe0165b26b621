"""What stands in for the machines: time, processes, the network, disks and the catalog's server."""
