"""What people read: tables, figures and the self-contained HTML page."""
