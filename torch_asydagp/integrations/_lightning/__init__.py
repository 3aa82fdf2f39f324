"""What `lightning` and `pytorch_lightning` share. Their classes are distinct, so only `fabric` imports either."""
