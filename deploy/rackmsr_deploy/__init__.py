"""Brings clusters up, breaks them on purpose and takes them down: as processes, containers or hosts.

Internal. This module imports nothing, so that everyday commands load only the light parts.
"""
