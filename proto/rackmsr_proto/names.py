"""What relayers are called. Only their addresses are configured, in order."""

# In one rack.
MOST_RELAYERS = 32


def relayer_name(rack: str, number: int) -> str:
    return f"{rack}-relayer{number or ''}"
