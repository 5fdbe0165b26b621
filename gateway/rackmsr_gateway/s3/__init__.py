"""The S3 API. Bucket `b`, key `x` is the store's key `b/x`.

A request passes through `server` (the event loop), `request` and `signatures` (who asks for what),
`operations` (which handler, and is every option understood), and then a handler in a thread:
`buckets`, `listing`, `reading`, `writing` or `multipart`. The other modules do no I/O.
"""
