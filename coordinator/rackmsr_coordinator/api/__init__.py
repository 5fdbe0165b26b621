"""The gRPC services. Each checks a request, and hands it to the room that does the work."""
