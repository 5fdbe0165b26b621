"""What the launcher raises. Apart from the client's errors, so that a supervisor need not load gRPC."""


class DeployError(Exception):
    """A cluster cannot be configured, started or changed as asked. The message names the way out."""
