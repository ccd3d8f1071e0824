"""Tolerance schedules."""
