"""Learn a policy: `python train.py entropy=tsallis q=0.8`. Once installed, this is `tsallis-train`."""

from tsallis_torch.cli.train import main

if __name__ == "__main__":
    main()
