"""The catalog, on SQLite or PostgreSQL.

Apart from `database`, each module is a set of plain functions that take a connection and run inside one
transaction. Transactions that write run one at a time. One may be run again after a lost connection, so
each must bear repeating.
"""
