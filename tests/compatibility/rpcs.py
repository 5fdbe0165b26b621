"""The Store and Admin services with every message and enum that they reach, from protobuf's descriptors."""

from google.protobuf.descriptor_pb2 import FieldDescriptorProto

from rackmsr_proto.v1 import admin_pb2, store_pb2

SERVICES = ("rackmsr.v1.Store", "rackmsr.v1.Admin")
FILES = (store_pb2.DESCRIPTOR, admin_pb2.DESCRIPTOR)


def describe(pool=FILES[0].pool):
    """By full name, then by member. Which file defines a message is left out: no caller depends on it."""
    found, pending = {}, []
    for service in map(pool.FindServiceByName, SERVICES):
        found[service.full_name] = {method.name: _method(method) for method in service.methods}
        pending += [end for method in service.methods for end in (method.input_type, method.output_type)]
    while pending:
        if (message := pending.pop()).full_name in found:
            continue
        found[message.full_name] = {field.name: _field(field) for field in message.fields}
        pending += [field.message_type for field in message.fields if field.message_type]
        for enum in (field.enum_type for field in message.fields if field.enum_type):
            found[enum.full_name] = {value.name: value.number for value in enum.values}
    return dict(sorted(found.items()))


def breaks(released, current):
    found = []
    for owner, members in released.items():
        for name, old in members.items():
            if (new := current.get(owner, {}).get(name)) != old:
                found.append(f"{owner}.{name}: " + ("was removed" if new is None else f"was {old}, is {new}"))
    return found


def _method(method):
    request = "stream " * method.client_streaming + method.input_type.full_name
    reply = "stream " * method.server_streaming + method.output_type.full_name
    return f"({request}) returns ({reply})"


def _field(field):
    named = field.message_type or field.enum_type
    kind = named.full_name if named else FieldDescriptorProto.Type.Name(field.type)[len("TYPE_") :].lower()
    label = (
        "repeated " if field.is_repeated else "optional " * (field.has_presence and not field.message_type)
    )
    # `optional` is a oneof of one field, which excludes nothing.
    oneof = field.containing_oneof
    choice = f" in oneof {oneof.name}" if oneof and len(oneof.fields) > 1 else ""
    return f"{label}{kind} = {field.number}{choice}"
