"""The wire: messages, errors, channels and servers. Internal; the .proto files are the contract."""
