"""The numerical study of Zhang, Zhang and Wu, with error bars. Run it with `make study`."""
