"""`problem=series`: from a plant's log to a controller, with its picture and verdict."""
