"""What `plan` and `tune` share: the implant that they read, and the plans that they offer."""
