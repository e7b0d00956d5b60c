"""Grafana's dashboards and Prometheus's alert rules."""
