"""A sweep in the formats of IOHprofiler and COCO."""
