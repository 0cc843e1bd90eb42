"""From texts, blends, timelines and reference clips to what to play when. Nothing here samples."""
