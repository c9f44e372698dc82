"""Controls who may use the service: tokens, projects, database roles and the audit log."""
