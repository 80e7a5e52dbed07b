from torch_slba.text.command import main

main()
