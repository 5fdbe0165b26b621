"""Bounds on what a request may ask for. Past them it is refused at once."""

KEY_BYTES = 1024
MESSAGE_BYTES = 4 << 20
PAGE_ENTRIES = 1000
ATTRIBUTE_BYTES = 16 << 10
PARTS = 10_000

# As in S3. Lengths are in characters.
OBJECT_TAGS = 10
BUCKET_TAGS = 50
TAG_NAME_LENGTH = 128
TAG_VALUE_LENGTH = 256
LIFECYCLE_RULES = 1000
CORS_RULES = 100
# A bucket's settings together. Every write to the bucket reads them.
SETTINGS_BYTES = 256 << 10
ACCESS_KEYS = 1000
BUCKETS_PER_KEY = 50

# A record lists every segment of its object, and has to fit one message beside others. So did an anchor.
SEGMENTS_PER_OBJECT = 50_000
DESCRIPTOR_BYTES = 2 << 20

# What one shard holds of one stripe.
PIECE_BYTES = 1 << 20

# Up to this, a piece shares a message with others, on a call that stays open.
SMALL_BYTES = 64 << 10
BATCH_ENTRIES = 32

# Up to this, an object rides in its record. docs/storage-format.md has the reasons.
SMALL_OBJECT_BYTES = 256 << 10
# A batch of puts, a journal entry or a page of them is closed once it has this much.
BUNDLE_BYTES = 1 << 20

# A get of fewer bytes is not worth a call from its client to each node.
DIRECT_BYTES = 4 << 20

# For the buffers of all the puts and gets at one coordinator.
STREAM_MEMORY_BYTES = 512 << 20
# S3 requests that one gateway works on at once.
CONCURRENT_STREAMS = 128

# How long a put or get may go without its client sending or taking anything.
CLIENT_IDLE_SECONDS = 300.0
