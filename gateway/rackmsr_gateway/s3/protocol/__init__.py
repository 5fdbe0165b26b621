"""How S3 says things: signatures, bodies, headers, XML and errors. Nothing here calls the store."""
