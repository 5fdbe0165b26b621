"""The S3 API. Bucket `b`, key `x` is the store's key `b/x`.

`server` takes a request from `connections` on the event loop, `protocol` says who asks for what, and a
handler from `operations` answers it in a thread.
"""
