"""The documents and headers of what can be set on a bucket or an object. Pure."""
