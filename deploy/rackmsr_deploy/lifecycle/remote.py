"""A client for a cluster that is given by its address."""

import os

from rackmsr import Client, Unauthenticated
from rackmsr_deploy.folder import Folder
from rackmsr_proto.rpc.channels import read_token


def connect(coordinators: str, token_file: str | None, ca_file: str | None, root: str | None) -> Client:
    """`root` is a folder that the user named. The default folder's token is never sent elsewhere."""
    if token := read_token(token_file) if token_file else os.environ.get("RACKMSR_TOKEN", "").strip():
        return Client(coordinators, token=token, ca_file=ca_file)
    if not root:
        raise Unauthenticated("--coordinator needs a credential: give --token-file, or set RACKMSR_TOKEN")
    folder = Folder(root)
    inventory = folder.inventory()
    own_ca = folder.ca if (inventory.tls if inventory else folder.ca.exists()) else None
    return Client(coordinators, token=read_token(folder.client_token), ca_file=ca_file or own_ca)
