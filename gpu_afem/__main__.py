from gpu_afem.cli import main

main()
