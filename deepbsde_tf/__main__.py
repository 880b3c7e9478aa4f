from deepbsde_tf.cli import main

main()
