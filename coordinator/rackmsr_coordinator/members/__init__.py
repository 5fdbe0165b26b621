"""Who is in the cluster, who answers, and which nodes get a segment."""
