"""ACLs. A cluster has one owner, and an ACL is accepted if it grants nothing to anybody else."""

from collections.abc import Mapping

from rackmsr_gateway.s3.protocol import documents
from rackmsr_gateway.s3.protocol.errors import S3Error

OWNER = {"ID": "rackmsr", "DisplayName": "rackmsr"}
_GRANTEE = 'Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="CanonicalUser"'
PRIVATE: documents.Fields = {
    "Owner": OWNER,
    "AccessControlList": {"Grant": {_GRANTEE: OWNER, "Permission": "FULL_CONTROL"}},
}

_FOR_THE_OWNER = ("", "private", "bucket-owner-read", "bucket-owner-full-control")
_FOR_OTHERS = (
    "public-read",
    "public-read-write",
    "authenticated-read",
    "aws-exec-read",
    "log-delivery-write",
)
_PERMISSIONS = ("FULL_CONTROL", "READ", "WRITE", "READ_ACP", "WRITE_ACP")


def check_header(name: str, value: str) -> None:
    """For x-amz-acl and x-amz-grant-*."""
    if name != "x-amz-acl":
        if {grantee.strip().replace('"', "") for grantee in value.split(",")} - {"", f"id={OWNER['ID']}"}:
            raise _grants(name)
    elif value in _FOR_OTHERS:
        raise _grants(f"the ACL {value}")
    elif value not in _FOR_THE_OWNER:
        raise S3Error("InvalidArgument", f"there is no ACL called {value[:64]!r}")


def check_document(document: bytes, headers: Mapping[str, str]) -> None:
    """The body of a request that sets an ACL, which may be given in its headers instead."""
    if not document:
        if not any(name.startswith(("x-amz-acl", "x-amz-grant-")) for name in headers):
            raise S3Error("MissingSecurityHeader", "the request has no ACL, in a header or in its body")
        return
    try:
        policy = documents.parse(document, "AccessControlPolicy")
        found = documents.members(policy, (), ("Owner", "AccessControlList"))
        listed = (
            documents.children(found["AccessControlList"], ["Grant"]) if "AccessControlList" in found else []
        )
        grants = [documents.members(grant, ("Grantee", "Permission")) for grant in listed]
        for grant in grants:
            documents.choice(grant["Permission"], _PERMISSIONS)
    except S3Error as error:
        raise S3Error("MalformedACLError", str(error)) from None
    for grant in grants:
        named = {(child.tag, child.text) for child in grant["Grantee"] if child.tag != "DisplayName"}
        if named != {("ID", OWNER["ID"])}:
            raise _grants("the ACL")


def _grants(what: str) -> S3Error:
    return S3Error(
        "NotImplemented", f"{what} grants access, which is not supported: hand out a key or a presigned URL"
    )
