"""What the launcher raises. Apart from the client's errors, so that a supervisor need not load gRPC."""


class DeployError(Exception):
    """A cluster cannot be configured, started or changed as asked. The message names the way out."""


class NoDocker(DeployError):
    """This machine has no engine to use, or no base image to build on."""
