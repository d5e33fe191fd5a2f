"""Features of real studies, crossed with every model. Each cell must cover, or say why not."""
