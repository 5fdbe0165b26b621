"""`rackmsr serve`: the roles of one host, under systemd or in a container."""
