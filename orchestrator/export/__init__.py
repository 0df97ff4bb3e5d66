"""`marginlab export`: a sweep in the formats of IOHprofiler and COCO, or as a bundle that others can rerun."""
