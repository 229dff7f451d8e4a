"""Sensing and steering over MQTT. docs/mqtt.md gives the topics and their payloads."""
