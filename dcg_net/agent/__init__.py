"""One agent's life: settings, forming, solving, recovering and leaving."""
