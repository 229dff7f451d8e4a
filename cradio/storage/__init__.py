"""Files that must survive crashes and full disks: checkpoints, appended tables and reports."""
